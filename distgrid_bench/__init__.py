"""Compare controllers: the command line, studies, the report and the papers' experiments."""
