"""This internal package reads tables from CSV files, TSV files, spreadsheet workbooks and DataFrames."""
