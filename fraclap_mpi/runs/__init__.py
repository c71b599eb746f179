"""The run directory, in which a solve keeps its results and from which it resumes.

The user says where and how often to write with an `Output`. A `RunRequest` carries that to the
equation, which describes its problem in a `RunMetadata` and opens a `Run` with the two. The `Run`
does all the writing: it holds the `Lock`, has `ownership` check that the directory belongs to this
problem, and keeps the checkpoints, the summary and the log. A `RunDirectory` only names the files
and reads them, so it also serves `load`, `fraclap status` and `fraclap plot`.

A run may take several launches, each a process or a batch job that resumes where the one before it
stopped. Nothing in this package depends on which equation is solved.
"""
