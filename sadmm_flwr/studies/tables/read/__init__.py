"""This package reads files and data frames into tables. Its entry point is `reader.read_table`.

There are two paths. Text files and workbooks become a stream of rows of text, which `row_reader`
reads. Data frames, and files whose columns have types (Parquet, Stata, SPSS and SAS), become a list
of typed columns, which `frame_reader` reads. Both paths convert cells with `column_reader`.
"""
