"""This package turns a table, from a text file or a workbook's sheet, into recordings.

`delimited` parses the lines, `reshaping` gives the table one row for each sample, `columns` finds
the signal and the labels, and `layout` builds the recordings.
"""
