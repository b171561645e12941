"""Features from CSV files and spreadsheets."""
