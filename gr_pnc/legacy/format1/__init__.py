"""Reading air format 1, for `pnc replay`. No node sends it.

Its estimators stay as they were released, so that a recording decodes to the same bytes.
"""
