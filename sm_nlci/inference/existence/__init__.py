"""Is a break, or any term that holds a theta, needed at all?"""
