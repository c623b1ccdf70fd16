"""The HTML report. Importing its modules loads matplotlib."""
