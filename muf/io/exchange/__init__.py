"""Exchange of results with other tools: NIST's framework, scikit-rf and spreadsheets."""
