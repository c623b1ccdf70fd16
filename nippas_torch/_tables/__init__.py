"""Tables, workbooks and other data that carry names, as users save them."""
