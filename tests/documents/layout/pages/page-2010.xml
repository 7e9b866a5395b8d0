<p:PcGts xmlns:p="http://schema.primaresearch.org/PAGE/gts/pagecontent/2010-03-19">
<p:Metadata><p:Creator/><p:Created>2010-01-01T00:00:00</p:Created><p:LastChange>2010-01-01T00:00:00</p:LastChange></p:Metadata>
<p:Page imageFilename="p.png" imageWidth="900" imageHeight="900">
<p:TextRegion id="r" type="paragraph"><p:Coords/><p:TextLine id="l"><p:Coords/>
<p:Word id="w1"><p:Coords><p:Point x="0" y="0"/><p:Point x="40" y="20"/></p:Coords><p:TextEquiv><p:PlainText>ogsa</p:PlainText><p:Unicode>ogsa</p:Unicode></p:TextEquiv></p:Word>
<p:Word id="w2"><p:Coords><p:Point x="50" y="0"/><p:Point x="60" y="20"/></p:Coords><p:Glyph id="g"><p:Coords/><p:TextEquiv><p:PlainText/><p:Unicode>i</p:Unicode></p:TextEquiv></p:Glyph></p:Word>
</p:TextLine></p:TextRegion>
</p:Page>
</p:PcGts>
