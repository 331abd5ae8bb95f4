"""Case files, tables, mesh formats and result folders."""
