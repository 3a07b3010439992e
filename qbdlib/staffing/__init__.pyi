from .analysis import analyze as analyze
from .sizing import min_servers as min_servers
