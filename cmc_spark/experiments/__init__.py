"""The experiments of Gui, Barber and Ma (2023)."""
