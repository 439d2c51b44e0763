"""Tests and intervals on estimates."""
