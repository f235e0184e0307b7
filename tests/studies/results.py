"""Reads the terms and the notes of a fit's result."""


def terms(result, key="estimate"):
    return {row["term"]: row.get(key) for row in result.table()}


def has_note(result, *parts):
    return any(all(part in note for part in parts) for note in result.notes)
