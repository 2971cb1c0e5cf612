"""`compare`: several runs' tables, tests and figures."""
