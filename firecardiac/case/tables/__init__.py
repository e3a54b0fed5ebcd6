"""Tolerant readers of CSV files, as people, spreadsheets and recording devices write them."""
