"""Transcriptions: manifests, PAGE, ALTO and corrections."""
