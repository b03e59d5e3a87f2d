"""Result files, tables, pictures and progress."""
