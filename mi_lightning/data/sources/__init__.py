"""This package holds the data sources: one module to read or simulate each kind of EEG data set.

A source is a module that is named after its value of `data.source`, and it has two functions.
`read(config)` yields each `Recording`. `files(config)` lists the files that the trial cache watches
for changes.
"""
