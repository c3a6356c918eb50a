"""The former home of `import_ledger`."""

from kustream.stream.register.ledger_import import import_ledger

__all__ = ["import_ledger"]
