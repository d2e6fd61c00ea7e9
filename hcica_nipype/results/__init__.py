"""Test the measures of a study, and report the results in tables and sentences. This package is internal."""
