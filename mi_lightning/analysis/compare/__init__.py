"""Builds the report of `compare`: tables, statistical tests and figures for several runs.

`study.py` sorts the runs into methods and data sets. `comparison.py` tests the methods on one data
set, and `overall.py` tests them over all. `report.py` writes the files.
"""
