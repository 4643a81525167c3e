"""All that fabjax knows about devices and their compilers. None of it changes an answer."""
