"""Series from files as people download them.

`reader` finds the files and takes each through five stages:

1. Bytes become grids of cells: `formats`.
2. A grid becomes a table with a row for each step: `layouts`, with `table` and `date_columns`.
3. The table's time columns become a timeline: `timeline`, with `stamps` and `dates`.
4. The wanted column and rows become values in a known unit: `columns`, `values` and `units`.
5. Each value gets its start and end in UTC: `steps`, with `zones`.

`extraction` runs the last two and joins the tables' series. For results of reserves, `tenders`
chooses the column and the rows, and gives the blocks their times. `described` reads the kinds of
table that need a setting, and warns where one seems to be missing.
"""
