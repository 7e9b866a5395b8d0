"""One correct sentence in each of several languages."""

SENTENCES = {
    "swedish": "Regeringen har beslutat att icke förnya fördraget, och riksdagen sammanträder åter i nästa vecka.",
    "danish": "Regeringen har besluttet ikke at forny traktaten, og rigsdagen træder sammen igen i næste uge.",
    "norwegian": "Regjeringen har bestemt at avtalen ikke skal fornyes, og Stortinget møtes igjen i neste uke.",
    "dutch": "De regering heeft besloten het verdrag niet te vernieuwen, en de kamer komt volgende week weder bijeen.",
    "italian": "Il governo ha deciso di non rinnovare il trattato, e la camera si riunirà di nuovo lunedì prossimo.",
    "spanish": "El gobierno ha decidido que no se renueve el tratado, y las cortes se reunirán la semana próxima.",
    "latin": "Senatus foedus renovandum non esse censuit, atque legatos proximo mense iterum convenire iussit.",
    "finnish": "Hallitus on päättänyt olla uudistamatta sopimusta, ja eduskunta kokoontuu jälleen ensi viikolla.",
    "afrikaans": "Die regering het besluit om nie die verdrag te hernu nie, en die raad kom volgende week weer byeen.",
    "estonian": "Valitsus on otsustanud lepingut mitte uuendada ning riigikogu tuleb järgmisel nädalal uuesti kokku.",
    "czech": "Vláda se rozhodla, že smlouvu neobnoví, a sněmovna se příští týden znovu sejde k jednání.",
    "catalan": "El govern ha decidit que no es renovi el tractat, i les corts es tornaran a reunir la setmana que ve.",
    "portuguese": "O governo decidiu não renovar o tratado, e as cortes voltam a reunir-se na próxima semana.",
    "polish": "Rząd postanowił nie odnawiać umowy, a sejm zbierze się ponownie w przyszłym tygodniu.",
    "russian": "Правительство решило не возобновлять договора, и дума соберётся снова на будущей неделе.",
}
