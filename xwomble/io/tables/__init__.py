"""Tables in: delimited text, GeoEAS and workbooks."""
