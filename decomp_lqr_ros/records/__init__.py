"""What is read and written: scenarios, tables, bags, the run folder and the report."""
