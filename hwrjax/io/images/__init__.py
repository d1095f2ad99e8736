"""Images, PDFs and folders of them."""
