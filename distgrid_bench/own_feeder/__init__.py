"""Make a case of a user's feeder and meter files, and check it before a study."""
