<?xml version="1.0" encoding="UTF-8"?>
<PcGts xmlns="http://schema.primaresearch.org/PAGE/gts/pagecontent/2019-07-15">
  <Metadata>
    <Creator>tests</Creator>
    <Created>2020-01-01T00:00:00</Created>
    <LastChange>2020-01-01T00:00:00</LastChange>
  </Metadata>
  <Page imageFilename="p.png" imageWidth="900" imageHeight="900">
    <ReadingOrder>
      <OrderedGroup id="order">
        <RegionRefIndexed index="10" regionRef="body"/>
        <RegionRefIndexed index="9" regionRef="title"/>
      </OrderedGroup>
    </ReadingOrder>
    <TextRegion id="body">
      <Coords points="0,40 200,100"/>
      <TextLine id="l1">
        <Coords points="0,40 200,60"/>
        <Word id="w1">
          <Coords points="0,40 20,40 20,60 0,60"/>
          <Glyph id="g1"><Coords points="0,40 10,60"/><TextEquiv><Unicode>p</Unicode></TextEquiv></Glyph>
          <Glyph id="g2"><Coords points="10,40 20,60"/><TextEquiv><Unicode>á</Unicode></TextEquiv></Glyph>
          <TextEquiv index="2"><Unicode>þó</Unicode></TextEquiv>
          <TextEquiv index="1" conf="0.5"><Unicode>pá</Unicode></TextEquiv>
        </Word>
        <Word id="w2"><Coords points="30,40 90,40 90,60 30,60"/><TextEquiv><Unicode>komhei</Unicode></TextEquiv><TextStyle bold="true"/></Word>
        <Word id="w3"><Coords points="95,45 110,45 110,62 95,62"/><TextEquiv><Unicode>m</Unicode></TextEquiv></Word>
        <Word id="w4"><Coords points="110,55 115,60"/><TextEquiv><Unicode>,</Unicode></TextEquiv></Word>
        <TextEquiv index="2"><Unicode>þó komheim</Unicode></TextEquiv>
        <TextEquiv index="1"><Unicode>pá komhei m,</Unicode></TextEquiv>
      </TextLine>
      <TextLine id="l2" custom="person {offset:7; length:4;}">
        <Coords points="0,70 200,100"/>
        <TextEquiv><Unicode><![CDATA[rnaður Jóns & co]]></Unicode></TextEquiv>
      </TextLine>
      <TextEquiv><Unicode>pá komhei m,
rnaður Jóns &amp; co</Unicode></TextEquiv>
    </TextRegion>
    <TextRegion id="title">
      <Coords points="0,0 200,30"/>
      <TextEquiv><Unicode>Frjettir

ur bænum</Unicode></TextEquiv>
    </TextRegion>
  </Page>
</PcGts>
