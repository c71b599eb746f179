"""Case files, from their TOML text to a solve.

`text` parses the TOML, `keys` declares the keys that all equations have, and `reading` checks each
value and fills in the defaults. The outcome is a `Case`, which `execute` solves and for which
`sizing` estimates the memory. A key is written with dots, so "grid.n" is `n` under [grid].
"""
