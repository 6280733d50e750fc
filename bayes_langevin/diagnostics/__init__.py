"""Do this model and this likelihood suit these data?"""
