"""The formats of tables. Each reads named columns, patches the cells of one, and writes new rows."""
