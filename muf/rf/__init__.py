"""S-parameters and waves: their containers and their algebra."""
