"""What another CTC network wrote, and its conventions."""
