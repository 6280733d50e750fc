"""A file or a data frame to a series. Start at `one_file.read_file`, which takes the three steps.

`read` checks its arguments into a `Request`, calls that for each file, joins the files as runs and
applies the `transform`.

1. Find the layout, from the first rows: a `Table` and a `Selection` of its columns.

   - `formats.opening` tells the format by the first bytes, and calls its module in `formats`.
   - `text.reading` does text and sheets: it finds the table among the first lines (`head`), the
     separator (`dialect`), where the data begin (`layout`) and the names (`header`).
   - `sideways` turns a table in which time runs along the rows.
   - `columns` and `time_columns` choose what to read, by the names (`data.headings`) and by what
     the cells hold (`cells`).

2. Parse the body, chunk by chunk: `Readings`, in the order of the file.

   - `text.body` has pyarrow split the plain lines. `text.layout` says what each other line is.
   - `rows` gathers the values (`numbers`) and the times (`clock`, with `dates`, `packed` and
     `zones`).

3. Place the rows, with array operations: `Placed`.

   - `order` groups them by run, and undoes restarts, clock changes and the like.
   - `timing` selects a range, and finds the step or holds a given one against the stamps.

Four rules hold for every file, in place of a rule for each instrument.

- Every cell is accounted for: `text.header` for names, `unread` for text beside a number, and
  `text.body` for lines that are left out.
- Order is never assumed against evidence: `unread`.
- A unit is converted or questioned: `timing` for times, `unread` and `read` for values.
- A few values far from all the rest are named with their lines: `far_values`.

Each step tells the user in the same three ways. A guess goes to `Table.notes`, which are printed
with the series. What may be wrong goes to `Table.warnings`, one for each kind of fault. What could
be read in two ways raises `InputError`, with the option that settles it.
"""
