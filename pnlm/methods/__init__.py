"""The stages: filters that take planes with unit noise. `stages` defines their interface."""
