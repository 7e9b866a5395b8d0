"""One correct sentence in each of several other languages."""

SENTENCES = {
    "swedish": "Regeringen har beslutat att icke förnya fördraget, och riksdagen sammanträder åter i nästa vecka.",
    "danish": "Regeringen har besluttet ikke at forny traktaten, og rigsdagen træder sammen igen i næste uge.",
    "norwegian": "Regjeringen har bestemt at avtalen ikke skal fornyes, og Stortinget møtes igjen i neste uke.",
    "dutch": "De regering heeft besloten het verdrag niet te vernieuwen, en de kamer komt volgende week weder bijeen.",
    "italian": "Il governo ha deciso di non rinnovare il trattato, e la camera si riunirà di nuovo lunedì prossimo.",
    "spanish": "El gobierno ha decidido que no se renueve el tratado, y las cortes se reunirán la semana próxima.",
    "latin": "Senatus foedus renovandum non esse censuit, atque legatos proximo mense iterum convenire iussit.",
    "finnish": "Hallitus on päättänyt olla uudistamatta sopimusta, ja eduskunta kokoontuu jälleen ensi viikolla.",
    "russian": "Правительство решило не возобновлять договора, и дума соберётся снова на будущей неделе.",
}
