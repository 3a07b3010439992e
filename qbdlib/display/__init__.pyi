from .graphs import diagram as diagram
from .matrices import matrix as matrix
from .style import draw_lines as draw_lines
from .style import lines as lines
from .style import new_figure as new_figure
from .style import to_svg as to_svg
