"""Is a score about motor imagery at all?"""
