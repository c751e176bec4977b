class FloorFinder:
    def __init__(self, *a):
        self.automatically = self.by_mixture = self.by_sphere = None
