"""Who is served and who pays."""
