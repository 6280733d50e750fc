"""Files and arrays to a `TimeSeries`, and on to transition statistics. Knows no model."""
