"""Read CSV, TSV, Excel and Parquet files as people save them."""

from bayescred.data.reading.table import read_table

__all__ = ["read_table"]
