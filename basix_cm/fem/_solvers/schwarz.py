class NotDefinite(Exception): pass
class Schwarz: pass
def obstacle(operator): return "todo"
