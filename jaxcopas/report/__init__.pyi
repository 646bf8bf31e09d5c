# What a result may ask for in order to show itself. Each name loads on first use.
from .answer import paragraphs as paragraphs
from .average_text import AverageSummary as AverageSummary
from .average_text import gradient_display as gradient_display
from .notes import batch_notes as batch_notes
from .notes import fit_notes as fit_notes
from .records import average_frame as average_frame
from .records import average_record as average_record
from .records import batch_frame as batch_frame
from .records import batch_record as batch_record
from .records import fit_frame as fit_frame
from .records import fit_record as fit_record
from .summary import Summary as Summary
from .summary import summarise as summarise
from .summary_text import caveats as caveats
from .summary_text import summary_display as summary_display
