"""Stationary distributions of finite chains with many levels."""
