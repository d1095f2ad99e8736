"""Tables in CSV, xlsx, JSON Lines and Parquet."""
