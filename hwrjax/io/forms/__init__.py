"""The form file, and the spreadsheet that is a form's truth."""
