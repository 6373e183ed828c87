"""One dataclass for each verb. Its flags, its help, its keywords and its page of the reference come from that."""
