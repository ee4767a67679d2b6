"""Sinograms that are mostly zeros. A bin with no counts adds nothing to the back projection of EM's ratio, and all else
that it adds to the likelihood is in the sensitivity. So only the occupied bins are kept and projected.
"""
