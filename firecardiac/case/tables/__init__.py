"""CSV files, read as people, spreadsheets and recorders save them."""
