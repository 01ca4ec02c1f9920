"""What users read from a fit: tables, predictions, reports and saved files."""
