"""The formats of page layouts, which store the position of each word along with its text."""
