"""This package holds the sources, each of which provides the recordings of one kind of data set.

A source is a module that is named after its value of `data.source`, and it has two functions.
`read(config)` yields each `Recording`. `files(config)` lists the files that the trial cache watches
for changes.
"""
