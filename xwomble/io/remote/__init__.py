"""Files at URLs. Every byte goes through fsspec, so one set of credentials serves all formats."""
