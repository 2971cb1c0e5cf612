"""Builds the `compare` command's report on several training runs: tables, tests and figures.

`study.py` sorts the runs into methods and data sets. `comparison.py` tests the methods on one data
set, and `overall.py` tests them over all. `report.py` writes the files.
"""
