"""What the readers of text files share: decoding, tables, TOML, MDIF and values with units."""
