"""The deterministic limit of a network: its rate equations, and their least-squares fit."""
