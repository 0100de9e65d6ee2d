"""Step 6: the control laws."""
